"""Local and integer search on the host, with NumPy and SciPy. `refine` is the way in.

Structure (`oracle`, `box`): Jacobians at three points show which rows and variables are linear. Linear rows
    tighten the bounds, and pin what a choice of integers leaves no room for.
Descent (`sqp`): elastic SQP as in SNOPT (Gill, Murray and Saunders, 2005), with BFGS over the nonlinear
    variables. It reaches h = 0 first, and then the band if `eq_tol` is given. DAQP solves its subproblems;
    PIQP takes the degenerate ones, and all past 250 variables, with sparse matrices and limited memory.
Restoration (`restoration`): steps aim inside each constraint by 64 roundings of its terms, so that another
    evaluator agrees. Where constraints leave no room, values are snapped to bounds and short decimals, or
    moved in their last bits.
Plateaus (`plateau`): a variable with almost no effect is scanned along its range.
No feasible point (`least_violation`): linear steps in a trust region lower the summed violation.
Other optima (`moves`): descents from fresh points, and from near good ones.
Integers (`integer_moves`): outer approximation (Duran and Grossmann, 1986; Viswanathan and Grossmann, 1990),
    with HiGHS for the integer programmes; branch and bound on the relaxation; both again within a
    neighbourhood; single changes; and holding enough variables to leave the rest linear (Undercover: Berthold
    and Gleixner, 2014). The moves share the work, and one that gains gets more.
"""
