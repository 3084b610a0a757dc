"""The cost model: what each way to an answer costs, and every choice of a route that follows from that.

The unit is one multiply-add of a large float64 product. Costs come from the shape and a backend's `Balance`, and
never from a timing, so a call takes the same route every time.
"""
