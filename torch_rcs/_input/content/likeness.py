"""The answers that a comparison of two samples' content can give.

UNCLEAR: nothing tells them apart, but there is too little to see, so the features decide.
NEAR: one is the other with a small edit, or with the losses of saving it again.
"""

DIFFERENT, UNCLEAR, NEAR, EQUAL = range(4)
