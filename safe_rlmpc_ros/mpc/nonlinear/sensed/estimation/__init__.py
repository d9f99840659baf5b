"""From the sensors to what is known of the inner problem's state.

bank.py       Set-valued observers, which bound the true state. The guarantee rests on them.
kalman.py     The best guess at the state, the unknowns and the steady load. It only steers.
observer.py   Runs both, and starts them again when no bound holds a measurement.
predictor.py  Tells the controller of such a measurement, as a breach or as a contradiction.
"""
