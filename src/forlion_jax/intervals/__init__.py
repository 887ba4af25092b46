"""Enclosures of a traced function on boxes, by interval arithmetic with outward rounding."""
