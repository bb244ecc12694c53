"""From conditions to the least action of each problem: once, for every kind of event.

`pipeline.search` is the way in, and returns `outcomes`. `screening` first settles what needs no
solve. `starts` makes every start, helped by the driven paths of `probes`; `times` chooses their
times, and follows a minimum to its best time. `exploration` gives the starts in turn to the batched
solver's `descents`, whose `findings` are an answer, or starts for the other solvers' `refinement`.
`choice` picks the answer, and says what doubt remains. `follow` moves a minimum to other times.
"""
