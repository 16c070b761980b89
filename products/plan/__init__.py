"""Floor plans and the view from above."""
