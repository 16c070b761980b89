"""Baking a checkpoint into ONNX graphs and TensorRT engines, and checking the result."""
