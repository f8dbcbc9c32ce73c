# Short names for the tasks of run.py, which makes the virtual environment that each needs.
PYTHON ?= python3
TASKS := demo test lint docs examples install

.PHONY: $(TASKS)

$(TASKS):
	$(PYTHON) run.py $@
