"""From the sensors to what is known of the inner problem's state.

bank.py       Set-valued observers, which bound the true state. The guarantee rests on them.
kalman.py     The best guess at the state, the unknowns and the steady load. It only steers.
observer.py   Runs both, and starts them again when no bound holds a measurement.
surprises.py  Puts such a measurement down to the unknowns, to W, or to a plant that has stalled.
predictor.py  Tells the controller, as a contradiction or as a breach.
"""
