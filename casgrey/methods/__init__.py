"""The estimators, a folder for each. docs/architecture.md says how to add one."""

# The only list of them: each class, and the folder whose `method.py` defines it. They are imported on first use.
FOLDERS = {
    "OE": "collocation",
    "ML": "collocation",
    "EKF": "ekf",
    "UKF": "ukf",
    "AMLE": "amle",
    "PEM": "pem",
}
