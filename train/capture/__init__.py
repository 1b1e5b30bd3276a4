"""From a torch module or an ONNX file to a float graph, and back to torch layers.

A capture takes these steps, and the files are best read in this order:

1. `original.py` runs the model on examples, and `readings.py` tells whether it gives logits or probabilities.
2. `lowering.py` walks a module's operators, which `exporting.py` gets from torch, and `onnx_model.py` a file's. They
   look each one up in `aten.py` or `onnx_operators.py`.
3. Those tables lead to `layers.py`, `elementwise.py`, `pools.py`, `products.py`, `norms.py` and `written_out.py`,
   which add operators to a `Builder`. They work on `views.py`, whose data `tensor_layout.py` moves when it must.
4. `capture.py` ends the graph at the logits (`endings.py`), merges its operators (`folding.py`), and holds the
   result, run by `graph_module.py`, to the model.
"""
