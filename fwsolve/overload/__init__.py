"""Power lines as events.

`lines` describes them and `heating` is the map ξ_τ. `events` turns them into conditions for the
search, `rates` runs that and adds the `expansions` in τ, and `results` holds the outcome. `screen`
sets aside, in bulk, lines that are proved safe. `ou` and `ou_spectrum` are the closed forms for OU
farms, which share no code with the search.
"""
