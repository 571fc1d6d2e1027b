"""Choosing λ₀, the shrinkage and the target by cross-validation.

`tune` is the driver. It goes through these in order, and each imports only those above it:

==========  ==================================================================
``plan``    what the arguments ask for, and which columns will be looked at
``folds``   which rows are held out, and each fold's sample
``losses``  how well a matrix does on held-out rows
``report``  the `Tuning` that users get, and its advice
``search``  the stages that find the best values
``refit``   the estimate on all rows at those values
==========  ==================================================================
"""
