"""A Django REST framework API with its usual parts. Run as: django_site.py DATABASE PORT."""

import sys

import django
from django.conf import settings

settings.configure(
    SECRET_KEY="for tests",
    ALLOWED_HOSTS=["*"],
    ROOT_URLCONF=__name__,
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": sys.argv[1]}},
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"],
    MIDDLEWARE=[
        "django.middleware.gzip.GZipMiddleware",
        "django.middleware.http.ConditionalGetMiddleware",
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    SECURE_PROXY_SSL_HEADER=("HTTP_X_FORWARDED_PROTO", "https"),
    REST_FRAMEWORK={
        "DEFAULT_PAGINATION_CLASS": "rest_framework.pagination.PageNumberPagination",
        "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
        "PAGE_SIZE": 5,
    },
)
django.setup()

# These can only be imported once Django is set up.
from django.contrib import auth  # noqa: E402
from django.contrib.auth.models import Group, User  # noqa: E402
from django.core.management import call_command  # noqa: E402
from django.core.servers.basehttp import run  # noqa: E402
from django.core.wsgi import get_wsgi_application  # noqa: E402
from django.urls import path  # noqa: E402
from rest_framework import decorators, response, routers, serializers, viewsets  # noqa: E402


class ItemSerializer(serializers.ModelSerializer):
    class Meta:
        model = Group  # it has an id and a name, and needs no migration of ours
        fields = ("id", "name")


class Items(viewsets.ModelViewSet):
    queryset = Group.objects.order_by("id")
    serializer_class = ItemSerializer


@decorators.api_view(["POST"])
def login(request, name):
    auth.login(request._request, User.objects.get_or_create(username=name)[0])
    return response.Response(status=204)


@decorators.api_view()
def me(request):
    return response.Response({"name": request.user.username})


router = routers.DefaultRouter()
router.register("items", Items)
urlpatterns = [*router.urls, path("login/<name>/", login), path("me/", me)]

if __name__ == "__main__":
    call_command("migrate", verbosity=0)
    Group.objects.bulk_create(Group(name=f"item {number} of the catalogue") for number in range(1, 24))
    run("127.0.0.1", int(sys.argv[2]), get_wsgi_application(), threading=True)
