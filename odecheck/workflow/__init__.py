"""Check the model, choose the baseline, climb the ladder, and run blocks of draws."""
