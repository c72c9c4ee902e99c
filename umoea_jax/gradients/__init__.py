"""What derivatives add: Newton repair, the SQP polish, and the derivative of the optimum."""
