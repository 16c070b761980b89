"""From many panoramas to their poses. `pipeline.py` shows the stages in order."""
