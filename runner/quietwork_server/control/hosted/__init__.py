"""Tasks whose functions run in another program, such as a Node app, over the Host stream."""
