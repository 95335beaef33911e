"""The Control and Workspace services. They translate, and decide nothing."""
