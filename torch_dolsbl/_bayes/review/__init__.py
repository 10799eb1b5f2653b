"""A second look at the answers that the diagnostics doubt.

EP settles on one explanation of Y, and its error bars know of no other. So where another is
plausible, EP is run again under that one. The evidence chooses, and the one that loses stays in the
error bars: with its probability w, x_var grows by w |x − x′|².
"""
