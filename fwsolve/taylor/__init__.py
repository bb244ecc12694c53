"""The Taylor heuristic beside the exact rate. `accuracy` is the way in."""
