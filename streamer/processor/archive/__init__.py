"""What is kept of a stream: its cuts, their raw lines, and their products and reports."""
