"""The lowest-order Raviart-Thomas method for an aquifer with a water table, whose cells may run dry."""
