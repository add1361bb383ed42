"""The fast back end. It leans on the insides of FFCx, and so serves only the versions that it was tested with."""
