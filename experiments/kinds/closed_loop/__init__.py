"""Studies that evaluate management procedures in a closed loop."""
