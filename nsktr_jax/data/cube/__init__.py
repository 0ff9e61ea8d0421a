"""The record of one array and what its file says, and what samples must agree in."""
