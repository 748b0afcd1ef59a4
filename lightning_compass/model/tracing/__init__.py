"""Finding the mask and the logits in a user's own Lightning step, by running it and following its tensors. Internal.

An interval needs two things of each case: the mask that the user's code predicts, for the estimate, and the logits
behind that mask, for the spread. With ``segment=`` the user states both, and none of this package is loaded. Otherwise
they lie somewhere in code such as this, which the user should not have to change::

    def predict_step(self, batch, batch_idx):
        logits = sliding_window_inference(batch["image"], (96, 96, 96), 4, self.network)
        mask = keep_largest_component(logits.sigmoid() > 0.3)
        save(mask)
        return {"mask": mask, "id": batch["id"]}

So the step is run while every call of a module and every torch operation is watched. That shows which tensors come from
the network, that ``> 0.3`` is where they become a mask, and that ``"mask"`` was made from there. The callback also
needs runs that the user did not ask for: on calibration batches, with a layer perturbed, or of one case alone. Those
happen on a copy of the module, and are stopped before ``save``. `model/automatic.py` is the only way into the package.

Terms:

- The *step* is the user's code that gives the prediction: ``predict_step``, ``validation_step``, ``forward=``, or just
  the network called on the image. A *rule* says which. A *pipeline* is a rule with a way to read its result, and the
  `Recipe` is its stored description. A loop fills in a `RecipeDraft`.
- A *run* is one call of the step on one batch. *Our* runs are those on the copy. A *trace* is what a run showed.
- A *map* is a tensor or an array with a value for each pixel. *Logits* stands for logits or probabilities.
- A *binarisation* is an operation that makes a mask of logits: a comparison with a threshold, or an ``argmax``. An
  *exit* from torch, as by ``.numpy()``, counts as one, since the logits cannot be followed further.
- A *location* says at which binarisation a run's logits are, in terms that hold for any batch.
- A tensor's *origin* is what is known of it from the operations that made it.
- The *label* is the true mask in a batch. A *label map* is a mask of class numbers.
- A *write* is anything that a run would leave behind, such as a file.

Who does what, for one batch::

    StepSource          decides which run the batch needs, and what to do if that fails
      PipelineChooser   on the first batch, offers the module's pipelines, best first
      StepRunner        makes the run, in the Sandbox if it is ours, and returns a StepTrace
        CallWatcher     during the run, sees the calls of networks
        Tracer          during the run, sees the operations, and keeps each tensor's Origin in the OriginTable
      TraceReader       afterwards, finds the mask and the logits in the trace, as TracedRows
      PredictionBuilder hands those on as BatchPredictions, with PerturbedStepRuns to run them again

Read it in this order:

1. The outline. `source.py` is the top. `choosing.py` lists the pipelines, and `pipeline.py` calls one.
   `batch_layout.py` gives unlabelled batches the mask that ``validation_step`` expects.
2. Running. `runner.py` has the three kinds of run. `sandbox.py` makes ours harmless, with `copying.py`,
   `shared_data.py` and `appearance.py`.
3. Following. `origins.py` says what is known of a tensor, by the sets in `operations.py`. `storages.py` and
   `origin_table.py` remember it. `tracer.py` and `watching.py` find it out.
4. Reading. `reading.py` makes the `traced_rows.py` of a trace. It is helped by `outputs.py` (which output is the
   prediction), `binarisations.py` (the logits behind it) and `kinds.py` (logits or probabilities). `labels_alone.py` is
   for a prediction with no logits.
5. Handing on. `predictions.py` makes what the core measures, and `perturbed_runs.py` runs it again for the spreads.
6. Telling the user. `fallbacks.py` says when something less than the step may be measured, `caveats.py` collects the
   warnings about that, and `guesses.py` adds those about readings that may be wrong.
7. `guards/` checks that the step stays the function that was calibrated.

docs/appendix/steps.md describes all this as the user sees it, and docs/architecture.md has the rules for running the
user's code.
"""
