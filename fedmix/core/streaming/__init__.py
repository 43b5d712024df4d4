"""A client's posterior, row by row, in steps that torch can trace and ONNX can run."""
