"""Each whole job as one function. `thzjrc` exports them, and the commands call them."""
