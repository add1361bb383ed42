"""The transport of a solute by a known flow. `form.py` has the weak form, and `model.py` joins all parts."""
