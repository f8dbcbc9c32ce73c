"""Closing the loop: from predictions to a light, a tone and OSC, with a record of the session."""
