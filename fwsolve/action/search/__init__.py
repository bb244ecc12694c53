"""From conditions to the least action of each problem: once, for every kind of event.

`pipeline.search` is the way in, and returns `outcomes`. `screening` first settles what needs no
solve. `starts` makes every start, helped by the driven paths of `probes`; `times` chooses their
times, and follows a minimum to its best time. `descents` gives the starts to the batched solver,
and `refinement` gives what that leaves to the others. `choice` picks the answer, and says what
doubt remains.
"""
