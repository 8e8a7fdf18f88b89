"""The cube, in which a run keeps every result, and the folder that holds it.

The cube is a plain Zarr group, with a dimension for each factor and one for the replicate. It is
divided into batches, and a batch is one chunk of every variable. So no two workers write one file,
and no result passes through the scheduler.

A run may be killed at any moment, and three rules keep that from losing or mixing results:

- Each finished fit is appended to its batch's journal at once, and a resumed run takes it up.
- Every file is replaced whole, and a batch's `status` is written last. A status therefore vouches
  for all the other values of its fit.
- A cube with other cells is built beside the old one, and takes its place only when it is whole.

The kind of study says which variables a cube has. All that serves earlier formats is in `upgrade`.
"""
