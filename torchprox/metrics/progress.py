class SlowProgressWarning(UserWarning):
    pass
