"""What an estimate is shrunk toward: a weighted mean of parts made from the sample covariance.

A part is a *base* times a taper. The base is the sample covariance, less some principal components
that are kept whole, and then perhaps pooled along the diagonal. Each family of bases is a function
``(band, span, p) -> band`` or ``(variances, p) -> variances``, listed in `mixture`. There ``p``
counts the real columns, which padding may follow.
"""
