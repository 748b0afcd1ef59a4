from lightning_compass.measure.responses.members import View as View  # MOVED
from lightning_compass.measure.responses.members import views as views  # MOVED
