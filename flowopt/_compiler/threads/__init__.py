"""The back end for NVIDIA's GPUs, which gives each instance a thread of one kernel."""
