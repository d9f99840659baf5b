"""From scans and markers to the controller's scene. Messages are duck-typed."""
