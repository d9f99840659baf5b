"""The scene on the controller node: its topics, the parameter `limits`, tf2 and the drawing."""
