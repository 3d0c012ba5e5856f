def reason_to_fail(test):
    return None
