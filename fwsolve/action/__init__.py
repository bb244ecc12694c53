"""The least action of an event, for any SDE. Nothing here knows of power grids.

`minimize` is the way in. It makes a `window` (the SDE's `structure`, its `dynamics`, its
`noise_free` path and its `time_mesh`), traces one of the `events/`, and hands both to `search/`,
which uses `bounds/` and `solvers/`. They pass each other a `solution` on a `mesh`, in a `chart` if
there are walls. The user gets a `path`, with `gradients` if JAX is following. `guess`, `own_path`
and `replay` take paths in. `one_kernel` makes compiled loops quicker.
"""
