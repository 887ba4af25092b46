"""The steps that would spend most on a costly model, with the host calling that model between their turns."""
