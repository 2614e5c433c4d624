"""DRF answers with our error only if that is why it denies, and a question is not a refusal."""

import pytest
from django.test import Client, override_settings
from rest_framework.exceptions import PermissionDenied
from rest_framework.permissions import BasePermission
from rest_framework.request import clone_request
from rest_framework.response import Response
from rest_framework.schemas.generators import BaseSchemaGenerator, EndpointEnumerator
from rest_framework.serializers import Serializer
from rest_framework.views import APIView

from machine_auth.django.drf import MachineAuthentication, has_permissions
from tests.support.apps import DJANGO_MIDDLEWARE, urlconf

ADMIN, WRITE = has_permissions("admin"), has_permissions("write")
OURS, DRFS, ADMITTED = "insufficient_permissions", "DRF's own", "admitted"


class Yes(BasePermission):
    pass


class No(BasePermission):
    def has_permission(self, request, view):
        return False


class NotOwner(BasePermission):
    def has_object_permission(self, request, view, obj):
        return False


class NotOwnerWithMessage(NotOwner):
    message = "This job is another machine's."


class Delegating(BasePermission):
    def has_permission(self, request, view):
        return ADMIN().has_permission(request, view)


class Job(APIView):
    authentication_classes = (MachineAuthentication,)

    def get(self, request):
        self.check_object_permissions(request, "job")
        return Response({})

    def get_serializer(self):
        return Serializer()


@pytest.fixture(params=[[], [DJANGO_MIDDLEWARE]], ids=["alone", "with-middleware"])
def call(request, signer, caplog):
    """Call as a machine that holds `write`. The counts, the log and the hook must all agree."""

    def call(view, method="GET", **others):
        verifier, decisions = signer.verifier(), []
        options = {"VERIFIER": verifier, "ON_DECISION": lambda _, each: decisions.append(each)}
        urls = urlconf([("/", view), *((f"/{name}", each) for name, each in others.items())])
        with override_settings(ROOT_URLCONF=urls, MIDDLEWARE=request.param, MACHINE_AUTH=options):
            response = Client().generic(method, "/", headers=signer.bearer(permissions="write"))
        is_ours = response.json().get("code") == OURS
        assert [each.refused for each in decisions] == [is_ours]
        assert verifier.stats().refusals == ({OURS: 1} if is_ours else {})
        assert caplog.text.count("refused a request") == is_ours
        assert ("WWW-Authenticate" in response, "Cache-Control" in response) == (is_ours, is_ours)
        return response

    return call


def outcome(response):
    if response.status_code == 200:
        return ADMITTED
    assert response.status_code == 403
    return response.json().get("code", DRFS)


@pytest.mark.parametrize(
    ("classes", "expected"),
    [
        ([ADMIN | WRITE], ADMITTED),
        ([ADMIN], OURS),
        ([Yes, ADMIN, No], OURS),
        ([ADMIN | No, Yes], OURS),
        ([No | ADMIN], OURS),
        ([Yes & ADMIN], OURS),
        ([Delegating], OURS),
        ([ADMIN | NotOwner], OURS),
        ([NotOwner | ADMIN, Yes], OURS),
        ([ADMIN | NotOwner | NotOwnerWithMessage], OURS),
        ([ADMIN | WRITE, No], DRFS),
        ([ADMIN | Yes, No, ADMIN], DRFS),
        ([(ADMIN | WRITE) & No], DRFS),
        ([Delegating | Yes, No], DRFS),
        ([~ADMIN & No], DRFS),
        ([~(ADMIN | WRITE)], DRFS),
        ([ADMIN | WRITE, NotOwner], DRFS),
        ([NotOwner, ADMIN | WRITE], DRFS),
        ([(ADMIN | WRITE) & NotOwner], DRFS),
    ],
)
def test_permission_is_blamed_only_if_it_is_the_cause(call, classes, expected):
    assert outcome(call(Job.as_view(permission_classes=classes))) == expected


def test_other_class_keeps_its_message(call):
    response = call(Job.as_view(permission_classes=[ADMIN | WRITE, NotOwnerWithMessage]))
    assert response.json() == {"detail": NotOwnerWithMessage.message}


def test_scope_in_the_challenge_is_that_of_the_class_that_denies(call, caplog):
    response = call(Job.as_view(permission_classes=[ADMIN | WRITE, has_permissions("pay") | No]))
    assert response["WWW-Authenticate"].endswith('scope="pay"')
    assert "the token did not ask for 'pay' in its 'permissions' claim ['GET /']" in caplog.text


def test_class_that_counts_its_calls_is_asked_once_beside_a_plain_permission(call):
    asked = []

    class Quota(BasePermission):
        def has_permission(self, request, view):
            asked.append(request)
            return True

    assert (outcome(call(Job.as_view(permission_classes=[Quota, ADMIN]))), len(asked)) == (OURS, 1)


@pytest.mark.parametrize(("classes", "expected"), [([ADMIN | WRITE], DRFS), ([WRITE], OURS)])
def test_view_that_denies_by_itself(call, classes, expected):
    class Denying(Job):
        def get(self, request):
            if classes == [WRITE]:
                ADMIN().has_permission(request, self)
            self.permission_denied(request)

    assert outcome(call(Denying.as_view(permission_classes=classes))) == expected


class ChecksObjectEarly(BasePermission):
    def has_permission(self, request, view):
        view.check_object_permissions(request, "job")
        return True


class DeniesByItself(BasePermission):
    def has_permission(self, request, view):
        view.permission_denied(request, message="Staff only.")


@pytest.mark.parametrize(
    "classes", [[ADMIN | WRITE, ChecksObjectEarly, NotOwner], [ADMIN | DeniesByItself]]
)
def test_denial_from_within_another_class_is_that_classs(call, classes):
    assert outcome(call(Job.as_view(permission_classes=classes))) == DRFS


class ByMethod(Job):
    post = Job.get

    def get_permissions(self):
        return [(ADMIN if self.request.method == "POST" else WRITE)()]


def test_options_is_no_refusal(call):
    response = call(ByMethod.as_view(), "OPTIONS")
    assert (outcome(response), "actions" in response.json()) == (ADMITTED, False)


def test_views_own_question_about_another_method_gets_drfs_exception(call):
    class Asking(Job):
        def get(self, request):
            with pytest.raises(PermissionDenied):
                self.check_permissions(clone_request(request, "POST"))
            return Response({})

    classes = [has_permissions(read="write", write="admin")]
    assert outcome(call(Asking.as_view(permission_classes=classes))) == ADMITTED


def test_schema_that_leaves_a_view_out_is_no_refusal(call):
    class Schema(Job):
        def get(self, request):
            generator, shown = BaseSchemaGenerator(), {}
            for path, method, callback in EndpointEnumerator().get_api_endpoints():
                view = generator.create_view(callback, method, request)
                shown[path] = generator.has_view_permissions(path, method, view)
            return Response(shown)

    response = call(Schema.as_view(), secret=Job.as_view(permission_classes=[ADMIN]))
    assert response.json() == {"/": True, "/secret": False}
