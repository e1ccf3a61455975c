"""The methods for a nonlinear equation, which solve one tangent problem after the other."""
