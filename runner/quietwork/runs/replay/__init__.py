"""Replay: giving a resumed run the results of the calls that it has already made.

The `Journal`, in the runner, decides what matches what. A task function talks to it through a
`StepClient`, in this process or in a worker, or through the Host stream from another language.
"""
