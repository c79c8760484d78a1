import threading


def lasting_threads():
    """All but those that compile a kernel, which may outlive a solve and end by themselves."""
    return [thread for thread in threading.enumerate() if thread.name != "dw-compile"]
