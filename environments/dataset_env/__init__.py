"""An environment that is only a data set: prompts and the commands that check them."""
