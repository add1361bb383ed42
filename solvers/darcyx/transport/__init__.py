"""Moving the solutes of a run along with its flow, with the equations of `models/transport/` and the shared solvers."""
