"""The parts of `pareto_front`."""
