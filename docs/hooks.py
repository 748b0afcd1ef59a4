"""What MkDocs needs beyond its settings: two pages from the repository's root, and the command's help."""

import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT_PAGES = ("CHANGELOG.md", "CONTRIBUTING.md")
HELP_MARK = re.compile(r"<!-- lightning-compass (\w+) --help -->")


def on_files(files: Files, config: Any) -> Files:
    """Add the root's pages to the site, as if they lay in docs/."""
    root = Path(config.config_file_path).parent
    for name in ROOT_PAGES:
        text = (root / name).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **context: Any) -> str:
    """Point the links to the root's pages at their place in the site, and fill in the command's help."""
    for name in ROOT_PAGES:
        markdown = markdown.replace(f"../{name}", name)
    return HELP_MARK.sub(_read_help, markdown)


def _read_help(mark: re.Match[str]) -> str:
    command = [sys.executable, "-m", "lightning_compass", mark[1], "--help"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return f"```text\n{printed}```"
