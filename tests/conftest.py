import torch
from hypothesis import settings

# The problems here are small, and several test processes share the machine.
torch.set_num_threads(1)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")
