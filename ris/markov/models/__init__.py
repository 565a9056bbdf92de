"""The public classes of chains. Each checks its arguments, and holds plain data for solvers and samplers."""
