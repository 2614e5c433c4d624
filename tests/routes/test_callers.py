"""The callers that a DRF route's row lists are those that real requests show, for each method."""

import functools
import itertools
import operator
import random

import pytest
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import Client
from django.urls import path
from rest_framework import permissions
from rest_framework.authentication import SessionAuthentication
from rest_framework.views import APIView

from machine_auth import Rule
from machine_auth._route_listing.callers import CallerKind
from machine_auth._route_listing.table import RouteTable
from machine_auth.django.drf import IsPerson, MachineAuthentication, has_permissions
from machine_auth.testing import assert_protected
from tests.support.apps import DJANGO_MIDDLEWARE
from tests.support.django_users import AUTHENTICATION, BACKENDS, SESSIONS, log_in

CLASSES = [
    IsPerson,
    IsPerson,
    has_permissions("a"),
    has_permissions(read="a", write="b"),
    has_permissions(read="b", write=["a", "b"]),
    permissions.AllowAny,
    permissions.IsAuthenticated,
    permissions.IsAuthenticatedOrReadOnly,
]


class Jobs(APIView):
    authentication_classes = (MachineAuthentication, SessionAuthentication)

    def get(self, request):
        return HttpResponse()

    post = get


def random_permission(choose):
    sides = [
        random_permission(choose) if choose.random() < 0.2 else choose.choice(CLASSES)
        for _ in range(choose.randint(1, 3))
    ]
    return functools.reduce(choose.choice([operator.or_, operator.and_]), sides)


def is_listed(row, kind, machine):
    return any(
        caller.kind is kind and not any(each.unmet_by(machine) for each in caller.requirements)
        for caller in row.callers
    )


@pytest.mark.parametrize("middleware", [[], [DJANGO_MIDDLEWARE]])
def test_row_lists_exactly_the_callers_that_get_in(site, signer, verifier, middleware):
    choose = random.Random(1)
    patterns = [
        path(f"{folder}/{n}", Jobs.as_view(permission_classes=[random_permission(choose)]))
        for folder, n in itertools.product(["open", "ruled"], range(20))
    ]
    site(
        patterns,
        middleware=[SESSIONS, AUTHENTICATION, *middleware],
        more={"AUTHENTICATION_BACKENDS": BACKENDS},
        required=False,
        rules=[Rule("/ruled/*", methods="POST", permissions="b")],
        user_on_open_paths=False,
    )
    person = Client()
    log_in(person)
    callers = [(CallerKind.ANONYMOUS, None, Client()), (CallerKind.PERSON, None, person)]
    for held in ([], ["a"], ["b"], ["a", "b"]):
        token = signer.token(permissions=held)
        client = Client(headers={"Authorization": f"Bearer {token}"})
        callers.append((CallerKind.MACHINE, verifier.verify(token), client))

    rows = RouteTable.of(WSGIHandler()).rows
    for row, (kind, machine, client) in itertools.product(rows, callers):
        gets_in = client.generic(row.method, row.path).status_code == 200
        assert is_listed(row, kind, machine) == gets_in, (row, kind, machine)
    assert {row.access for row in rows} == {"open", "people", "restricted"}


ADMIN, AUDIT = has_permissions("admin"), has_permissions("audit")


@pytest.mark.parametrize("required", [False, True])
@pytest.mark.parametrize(
    ("permission", "is_void"),
    [
        (permissions.IsAuthenticated | ADMIN, True),
        (ADMIN | IsPerson | permissions.IsAuthenticated, True),
        ((ADMIN | permissions.IsAuthenticated) & AUDIT, True),
        (permissions.IsAuthenticated, False),
        (IsPerson | ADMIN, False),
        ((permissions.IsAuthenticated & AUDIT) | ADMIN, False),
        ((permissions.IsAuthenticated & permissions.IsAdminUser) | ADMIN, False),
    ],
)
def test_requirement_that_any_machine_gets_around_fails(site, required, permission, is_void):
    app = site([path("jobs", Jobs.as_view(permission_classes=[permission]))], required=required)
    if is_void:
        with pytest.raises(AssertionError, match=r"GET /jobs asks for .*admin.* to no effect"):
            assert_protected(app)
    assert_protected(app, public=["/jobs"] * is_void)
