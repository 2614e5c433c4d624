"""The tests.py of the Django project that test_docs.py builds from the DRF guide."""

from django.contrib.auth.models import User
from django.core.wsgi import get_wsgi_application
from django.test import TestCase

from machine_auth.django import get_verifier
from machine_auth.testing import assert_protected, fake_issuer


class ApiTest(TestCase):
    def test_a_machine_needs_the_permission(self):
        with fake_issuer(get_verifier()) as issuer:
            reader = issuer.headers(permissions=["reports:read"])
            writer = issuer.headers(permissions=["jobs:write"])
            assert self.client.get("/api/reports", headers=reader).status_code == 200
            assert self.client.get("/api/reports", headers=writer).status_code == 403
            assert self.client.post("/api/jobs", headers=writer).status_code == 200
            assert self.client.post("/api/jobs", headers=reader).status_code == 403

    def test_reading_invoices_does_not_allow_writing_them(self):
        with fake_issuer(get_verifier()) as issuer:
            reader = issuer.headers(permissions=["invoices:read"])
            assert self.client.get("/api/invoices/", headers=reader).status_code == 200
            assert self.client.post("/api/invoices/", headers=reader).status_code == 403
            writer = issuer.headers(permissions=["invoices:write"])
            assert self.client.post("/api/invoices/", headers=writer).status_code == 201

    def test_a_view_that_names_no_permission_admits_no_machine(self):
        with fake_issuer(get_verifier()) as issuer:
            assert self.client.get("/", headers=issuer.headers()).status_code == 403

    def test_no_route_is_open_or_unknown(self):
        assert_protected(get_wsgi_application(), probe=True)

    def test_a_person_can_use_reports_and_invoices_but_not_jobs(self):
        self.client.force_login(User.objects.create_user("ada"))
        assert self.client.get("/api/reports").json() == {"for": "ada"}
        assert self.client.post("/api/invoices/").status_code == 201
        assert self.client.post("/api/jobs").status_code == 403

    def test_an_anonymous_caller_is_refused(self):
        assert self.client.get("/api/reports").status_code == 401
        assert self.client.post("/api/jobs").status_code == 401
