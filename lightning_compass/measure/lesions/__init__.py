"""From one scan to a few numbers for each of its lesions: finding them, measuring them, and sharing out the truth."""
