"""Lets "machine_auth.django" stand in INSTALLED_APPS, so that `manage.py check` covers it."""

from django.apps import AppConfig

__all__ = ["MachineAuthConfig"]


class MachineAuthConfig(AppConfig):
    """Has no models. Loading it registers the system checks."""

    name = "machine_auth.django"
    label = "machine_auth"
