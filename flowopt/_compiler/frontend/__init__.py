"""The front end turns the primitives of a jaxpr into operations on scalars."""
