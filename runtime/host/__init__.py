"""The graphs that resample, in NumPy around the networks' own graphs.

ONNX Runtime's CPU provider is up to six times slower at these steps, and exports before format 4 lack them.
"""
