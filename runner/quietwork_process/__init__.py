"""What every Quietwork process shares: being launched, logging, and reaching the network."""
