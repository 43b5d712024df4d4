"""Reading and writing tables as people save them. The engine never imports this."""
