"""The hybridised Raviart-Thomas method for a confined liquid or a gas, and the parts that a water table shares."""
